"""The default `method`: a `descent` from the unwrapped phases, under the `weights` and their `review`."""
