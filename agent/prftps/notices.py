"""Text for a site's own people, which may quote a job's names or a file's values."""

import logging


def printable(text: str) -> str:
    """Escape a job's text, which must not be able to move the cursor, or hide or reorder what is shown."""
    if text.isprintable():
        return text
    return "".join(letter if letter.isprintable() else ascii(letter)[1:-1] for letter in text)


def warn_of_data(words: str) -> None:
    """Log a warning about a site's data, marked so that `prftps run` can pass it on."""
    logging.getLogger("prftps").warning("%s", printable(words), extra={"fields": {"of": "data"}})
