"""One model with a lag or errors, WX, a trend, varying slopes and curves, which chooses among them."""
