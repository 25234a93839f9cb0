"""The default method: `wraps` by lifting, a `start`, then the `descent` under the `weights`."""
