"""Labels of recordings that stand in files of their own, beside the signals."""
