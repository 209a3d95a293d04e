# A few rows, given in the config.
source: inline
times: ???
values: ???
censored: null  # for each value: -1 if it is an upper limit, 1 if a lower one, else 0
