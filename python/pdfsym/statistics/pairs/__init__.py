"""The pair engine, on which every two-point statistic stands."""
