"""From observations to a grid."""
