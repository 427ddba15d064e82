apiVersion: v2
name: onefold
description: A deduplicating S3 gateway, as one pod or as a cluster
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">=1.30.0-0"
keywords: [s3, storage, deduplication, backup]
