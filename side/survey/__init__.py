"""What was observed: readers, filters, cuts, public data sets and generated cadences."""

from side.survey.datasets import Files, Published, Table
from side.survey.generated import Generated
from side.survey.joint import Joint
from side.survey.lightcurve import LightCurve
from side.survey.pantheon import Pantheon
from side.survey.source import Source
from side.survey.survey import Survey

__all__ = ["Files", "Generated", "Joint", "LightCurve", "Pantheon", "Published", "Source", "Survey", "Table"]
