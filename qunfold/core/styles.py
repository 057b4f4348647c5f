"""The plot styles on offer. They stand here so that a config is checked without matplotlib."""

STYLES = ("ROOT", "CMS", "ATLAS", "LHCb2", "ALICE", "DUNE", "plothist")
