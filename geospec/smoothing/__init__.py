"""Local regressions: a sample in, a frozen result out."""
