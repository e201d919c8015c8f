"""The formulation of Fu, Chung and Li: local problems on submeshes of the neighbourhoods."""
