"""What a reader sees first: the report page, and the last lines on the terminal."""

from abcg.paper.report.closing import closing_lines
from abcg.paper.report.page import write_report

__all__ = ["closing_lines", "write_report"]
