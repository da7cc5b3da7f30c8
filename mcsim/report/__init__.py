"""Pictures and HTML reports. matplotlib is imported only when something is drawn."""

from mcsim.report.document import write_report
from mcsim.report.figures import plot

__all__ = ["plot", "write_report"]
