"""Mutual TLS as BSI TR-03116-3 allows it: the policy, the engine, and what the hellos say."""
