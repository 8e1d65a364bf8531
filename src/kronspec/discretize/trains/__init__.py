"""Linear problems in any dimension, for tensor trains: checked at points, and never on a grid."""
