def _check_path(p): pass
