"""What a report is made of: sections, and the blocks of text, tables and charts in them."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

from marketsim.report.charts import Spec, finish

_Subject = TypeVar("_Subject")


@dataclass(frozen=True)
class Text:
    text: str


class SmallPrint(Text):
    """A paragraph that explains the table or chart beside it."""


class Caveat(Text):
    """A highlighted warning. It goes along with each table that is saved as CSV."""


class Link(NamedTuple):
    target: str
    text: str
    rest_of_sentence: str = ""


class Bullets(NamedTuple):
    items: Sequence[str]


class Table(NamedTuple):
    """Rounded figures. The terminal prints the same tables as the page."""

    headings: Sequence[str]
    rows: list[list[str]]
    text_columns: int = 2
    """How many columns, from 1 to 3, hold names. The numbers after them are aligned right."""
    ends_in_remarks: bool = False


class Fact(NamedTuple):
    heading: str
    text: str
    details: Sequence["Fact"] = ()


class Facts(NamedTuple):
    """A table with a heading and a few sentences in each row."""

    rows: Sequence[Fact]


class Chart(NamedTuple):
    """A chart that takes the width of the page."""

    spec: Spec
    caption: str
    remarks: Sequence[str] = ()
    """Unlike the caption, these are part of the picture, so that they go with a saved chart."""


class Pictures(NamedTuple):
    """Small charts of a fixed size, side by side. They are drawn when the page is written."""

    specs: Sequence[Spec]


class WeekStrips(NamedTuple):
    """A table of cars in which each row ends in a small picture of that car's week."""

    table: Table
    paths: Sequence[Mapping[str, str]]
    """For each row, the SVG path of each place, in a box of 168 hours by 20."""
    colours: Mapping[str, str]


class Folded(NamedTuple):
    """Blocks that stay hidden until the reader clicks on the summary."""

    summary: str
    blocks: Sequence[Text | Link | Table]


Block = Text | Link | Bullets | Table | Facts | Chart | Pictures | WeekStrips | Folded


class Section(NamedTuple):
    heading: str
    """Without a heading, the blocks continue what stands above them."""
    blocks: Sequence[Block | None]
    """None is skipped, so a function may return it for a table or chart with nothing to show."""
    is_subsection: bool = False


@dataclass(frozen=True)
class Report:
    """All that a page says. The notebook's view and the chart files are made from it too."""

    title: str
    """It names the results in the browser's tab and in a notebook."""
    heading: str
    lead: str
    caveats: Sequence[str]
    """What must be said wherever the figures appear, such as that prices are synthetic."""
    sections: Sequence[Section]
    chart_caveat: str = ""
    """The caveats in a few words, which are drawn into every chart."""
    footer: str = ""

    def finished(self, chart: Chart) -> Spec:
        """Return a chart as it is drawn: in the shared look, with its remarks and the caveat."""
        return finish(chart.spec, ". ".join(filter(None, [*chart.remarks, self.chart_caveat])))

    def charts(self) -> Iterator[tuple[str, Chart]]:
        """Yield each chart with the heading of the main section in which it stands."""
        heading = ""
        for section in self.sections:
            if section.heading and not section.is_subsection:
                heading = section.heading
            yield from ((heading, block) for block in section.blocks if isinstance(block, Chart))


def build_sections(
    subject: _Subject, functions: Iterable[Callable[[_Subject], Iterable[Section]]]
) -> list[Section]:
    """Call each section function on the subject of a report, and return all that they yield."""
    return [section for function in functions for section in function(subject)]


def bullet_section(heading: str, items: Sequence[str]) -> Iterator[Section]:
    """Yield a section that lists these items, unless there are none."""
    if items:
        yield Section(heading, [Bullets(items)])
