"""Access to files on web servers and in S3 buckets through fsspec: downloads, folder listings and retries."""
