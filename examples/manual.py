"""Real text that needs no download: the pages of Python's own manual."""

from pydoc_data.topics import topics


def pages():
    """Each page as one line. Long pages repeat short ones, so each paragraph is kept only once."""
    seen, found = set(), []
    for page in sorted(topics.values(), key=len):
        paragraphs = [" ".join(own.split()) for own in page.split("\n\n")]
        new = [own for own in paragraphs if own not in seen and "---" not in own]
        seen.update(new)
        found.append(" ".join(new))
    return [page for page in found if len(page) > 200]
