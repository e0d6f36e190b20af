project = "pyomo-solpath"
extensions = ["myst_parser"]
myst_heading_anchors = 3
