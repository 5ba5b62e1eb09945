import html
import re

from matplotlib.figure import Figure


def text_of(page, start="<body>", end="</body>"):
    part = page[page.index(start) :]
    words = re.sub(r"</?span[^>]*>", "", part[: part.index(end)])
    return html.unescape(" ".join(re.sub(r"<[^>]*>", " ", words).split()))


class Plots:
    """The plots of the last page. Drawing is slow, so each waits until it is asked."""

    def __init__(self, path):
        self.path, self.by_title = path, {}

    def page(self, report):
        report.write(self.path)
        return text_of(self.path.read_text("utf-8"))

    def axes(self, title):
        plot = self.by_title[title]
        axes = Figure().subplots(1, plot.panels)
        plot.draw(ax=axes)
        return axes

    def draw_all(self):
        return {title: self.axes(title) for title in self.by_title}
