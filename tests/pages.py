"""Read a report without a browser."""

from html.parser import HTMLParser
from xml.etree import ElementTree

import vl_convert


class Page(HTMLParser):
    """The page's own text and links, and its charts as Vega draws them."""

    def __init__(self, folder, name="report.html"):
        super().__init__()
        self.tags, self.links, self.texts, self.charts = [], [], [], []
        self.feed((folder / name).read_text("utf-8"))
        self.text = "|".join(self.texts)

    def handle_starttag(self, tag, attrs):
        self.tags.append("chart" if ("type", "application/json") in attrs else tag)
        self.links += [value for name, value in attrs if name.endswith(("href", "src"))]

    def handle_data(self, data):
        if data.strip() and self.tags[-1] == "chart":
            svg = ElementTree.fromstring(vl_convert.vegalite_to_svg(data))
            self.charts.append(list(svg.itertext()))
        elif data.strip() and self.tags[-1] != "script":
            self.texts.append(data.strip())
