"""What a file means: columns, splits, languages, examples, corpora and parallel text."""
