"""HKS3: SOCKSv5 with TLS inside its frames."""
