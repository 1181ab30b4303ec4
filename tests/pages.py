"""Reading a report back."""

import base64
from html.parser import HTMLParser
from pathlib import Path
from xml.etree import ElementTree


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.tags, self.texts, self.links, self.code = [], [], [], ""
        self.feed(path.read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.links += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)
        if self.tags[-1:] == ["pre"]:
            self.code += data

    def held(self, kind):
        return [base64.b64decode(link.split(",")[1]) for link in self.links if kind in link[:30]]

    def figure_texts(self):
        return {text for svg in self.held("svg") for text in ElementTree.fromstring(svg).itertext()}

    def run(self):
        """Download the data to the working folder, and run the page's code."""
        Path("data.csv").write_bytes(self.held("csv")[0])
        exec(self.code, found := {})
        return found
