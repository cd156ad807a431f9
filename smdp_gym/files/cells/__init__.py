"""From the bytes of a file, or a data frame, to named columns of labels, numbers and dates."""
