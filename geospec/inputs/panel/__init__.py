"""Long tables with a row for each place and period: their keys, their one map, and W within a period."""
