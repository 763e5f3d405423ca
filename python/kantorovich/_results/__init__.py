"""What comes back: the dataclasses, the errors, and the wording of messages."""
