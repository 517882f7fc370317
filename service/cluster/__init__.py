"""Several daemons on one consumer group, sharing bars and fits through two compacted topics."""
