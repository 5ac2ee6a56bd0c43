"""What a sweep measured: counts, statistics, the files of its folder, and plots."""
