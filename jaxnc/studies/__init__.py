"""Replicate studies: their summaries, and whole studies run from a config file."""

from jaxnc.studies.config import StudyError
from jaxnc.studies.experiments import Experiment
from jaxnc.studies.runner import run_study
from jaxnc.studies.summary import Summary, summarise

__all__ = ["Experiment", "StudyError", "Summary", "run_study", "summarise"]
