read = write = None
