"""Raw data in other layouts than tofrecon's own.

A file goes through `readers`, `layout`, `decoding` and `plausibility`, each steered by `settings` and by
the file's own `metadata`. `_recording` joins these stages, `advice` helps where they fail, and `importing` is
the way in.
"""
