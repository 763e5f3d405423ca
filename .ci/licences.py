"""Prints the licence texts of the crates that the extension links, on any platform."""

import json
import subprocess
from collections import defaultdict
from pathlib import Path

FEATURES = "--locked", "--features", "python,mimalloc"
NOTICES = "LICENSE", "LICENCE", "COPYING", "COPYRIGHT", "NOTICE"


def cargo(*words: str) -> str:
    return subprocess.check_output(["cargo", *words, *FEATURES], encoding="utf-8")


def linked_crates() -> list[dict[str, str]]:
    tree = cargo("tree", "--edges=normal,no-proc-macro", "--target=all", "--prefix=none")
    linked = {tuple(line.split()[:2]) for line in tree.splitlines()[1:]}
    packages = json.loads(cargo("metadata", "--format-version=1"))["packages"]
    return [crate for crate in packages if (crate["name"], f"v{crate['version']}") in linked]


def licence_texts(crate: dict[str, str]) -> list[str]:
    """Those of bundled C code too. A crate that ships no text is represented by its declaration."""
    files = sorted(Path(crate["manifest_path"]).parent.rglob("*"))
    texts = [
        file.read_text("utf-8").strip()
        for file in files
        if file.is_file() and file.name.upper().startswith(NOTICES)
    ]
    authors = ", ".join(crate["authors"]) or "its contributors"
    return texts or [f"By {authors}. Its manifest declares the licence {crate['license']}."]


def main() -> None:
    crates_by_text: dict[str, set[str]] = defaultdict(set)
    for crate in linked_crates():
        for text in licence_texts(crate):
            crates_by_text[text].add(crate["name"])
    print("The compiled core of kantorovich contains these Rust crates, under these licences.")
    for names, text in sorted((sorted(names), text) for text, names in crates_by_text.items()):
        print("", "=" * 79, *names, "=" * 79, "", text, sep="\n")


if __name__ == "__main__":
    main()
