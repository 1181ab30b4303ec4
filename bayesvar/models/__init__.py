"""The models. Each folder has a description, and the parts that `bayesvar.protocols` asks for."""
