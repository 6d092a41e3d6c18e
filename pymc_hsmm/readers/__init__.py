"""From a file to a data frame on a regular time grid."""
