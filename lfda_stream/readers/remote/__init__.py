"""Files on web servers and in S3 buckets, through fsspec: logins, polite requests and listings."""
