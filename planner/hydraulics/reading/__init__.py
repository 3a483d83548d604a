"""The steps by which a model is read. They run in the engine's process; `hydraulics.network` is the door."""
