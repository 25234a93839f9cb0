"""The default `method`: a `descent` under the `weights`, after which the data give back the `detail`."""
