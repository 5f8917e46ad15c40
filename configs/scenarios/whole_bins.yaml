# The paper's scenario with delays and Dopplers rounded to whole bins, as the older pilots assume.
whole_bins: true
