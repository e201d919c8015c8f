"""Files for ParaView, and pictures."""
