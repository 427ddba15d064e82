// Package cluster holds black-box tests of real gateways and nodes on a real
// PostgreSQL.
//
// ONEFOLD_TEST_FAULT_ROUNDS repeats the faults of the linearizability test.
// ONEFOLD_TEST_CORPUS names a folder with the headers and source corpora, and
// turns on the measurements that docs/cluster.md quotes.
package cluster
