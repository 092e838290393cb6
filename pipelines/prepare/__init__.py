"""From a corpus as it was downloaded to WebDataset shards."""
