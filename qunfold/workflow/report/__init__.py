"""The report stage: what a run found, as tables, figures and one page."""
