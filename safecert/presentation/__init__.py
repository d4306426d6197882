"""Results as terminal text, figures and HTML. Nothing here runs a kernel or decides a verdict."""
