"""Raw data in other layouts than tofrecon's own.

A file goes through `readers`, `layout`, `decoding` and `plausibility`, each steered by `settings`.
`_recording` joins these stages, and `importing` is the way in.
"""
