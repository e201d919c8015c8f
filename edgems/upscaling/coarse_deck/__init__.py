"""What makes blocks a deck in which a two-point simulator finds the flows of the fine one."""
