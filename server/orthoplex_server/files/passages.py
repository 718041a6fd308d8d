"""The cutting of a document into passages that a model can read whole."""

import re
from collections.abc import Iterable, Iterator, Mapping
from typing import NamedTuple

# The model may be on a server, so its tokens are estimated. Each match counts as one. A word
# beyond the Latin alphabet is often spelt letter by letter, and a Hangul syllable takes three.
_TOKEN = re.compile(r"[A-Za-z][a-z]{0,4}|\d{1,2}|\S|\s{16}")
_HANGUL = re.compile("[\uac00-\ud7a3]")
_BREAKS = (
    re.compile(r"[.!?…؟।][\"')\]”»*_]*\s+(?![\sa-z])|[。\uff01\uff1f]+[」』”]*"),  # sentences
    re.compile(r"\n"),
    re.compile(r"\s+"),
    re.compile(r".{4}", re.DOTALL),
)
_FRONT_MATTER = re.compile(r"---[ \t]*\n[\w-]+:.*?\n---[ \t]*$", re.DOTALL | re.MULTILINE)
_BLOCK_CHARACTERS = 1 << 16  # so that a file with no blank lines is still streamed
_HEADING_CHARACTERS = 200


class Passage(NamedTuple):
    text: str
    line: int  # its first, counted from 1
    heading: str  # such as "Install > Linux"; empty if it is under none


def estimated_tokens(text: str) -> int:
    return len(_TOKEN.findall(text)) + 2 * len(_HANGUL.findall(text))


def markdown_headings(text: str) -> dict[int, str]:
    """For each line that is part of a heading, that heading after those it is under.

    Front matter counts as a heading with no title, so that it joins the text after it.
    """
    from markdown_it import MarkdownIt

    headings: dict[int, str] = {}
    if front := _FRONT_MATTER.match(text):  # its closing line would underline a heading
        headings = dict.fromkeys(range(1, front[0].count("\n") + 2), "")
        text = "\n" * front[0].count("\n") + text[front.end() :]
    tokens = MarkdownIt().disable("inline").parse(text)
    titles: dict[str, str] = {}  # by tag, from h1 on
    for at, token in enumerate(tokens):
        if token.type == "heading_open" and token.level == 0 and token.map:
            titles = {tag: title for tag, title in titles.items() if tag < token.tag}
            titles[token.tag] = " ".join(tokens[at + 1].content.split())[:_HEADING_CHARACTERS]
            for line in range(*token.map):
                headings[line + 1] = " > ".join(filter(None, titles.values()))
    return headings


def _paragraphs(
    lines: Iterable[str], headings: Mapping[int, str]
) -> Iterator[tuple[Passage, bool]]:
    """Each with any headings before it and blank lines after it, and whether it has headings."""
    text, first, heading = "", 1, ""
    has_heading = has_body = follows_blank = False
    for number, line in enumerate(lines, 1):
        is_heading, is_blank = number in headings, not line.strip()
        may_end = is_heading or (follows_blank and not is_blank) or len(text) > _BLOCK_CHARACTERS
        if has_body and may_end:
            yield Passage(text, first, heading), has_heading
            text, first, has_heading, has_body = "", number, False, False
        text, heading, follows_blank = text + line, headings.get(number, heading), is_blank
        has_heading |= is_heading
        has_body |= not (is_heading or is_blank)
    yield Passage(text, first, heading), has_heading


def _pieces(text: str, most: int, level: int = 0) -> Iterator[tuple[str, int]]:
    """The whole text in pieces that fit, each with its tokens, cut at the widest breaks that do."""
    if (tokens := estimated_tokens(text)) <= most or level == len(_BREAKS):
        yield text, tokens
        return
    start = 0
    for end in (*(each.end() for each in _BREAKS[level].finditer(text)), len(text)):
        yield from _pieces(text[start:end], most, level + 1)
        start = end


def _trimmed(text: str, line: int, heading: str) -> Iterator[Passage]:
    if trimmed := text.strip():
        yield Passage(trimmed, line + text.count("\n", 0, text.index(trimmed[0])), heading)


def cut(lines: Iterable[str], headings: Mapping[int, str], most_tokens: int) -> Iterator[Passage]:
    """A heading starts a passage, which then takes as many whole paragraphs as fit."""
    text, line, heading, size = "", 1, "", 0
    for paragraph, starts_section in _paragraphs(lines, headings):
        for piece, tokens in _pieces(paragraph.text, most_tokens):
            if starts_section or size + tokens > most_tokens:
                yield from _trimmed(text, line, heading)
                text, line, size, starts_section = "", line + text.count("\n"), 0, False
            text, heading, size = text + piece, paragraph.heading, size + tokens
    yield from _trimmed(text, line, heading)
