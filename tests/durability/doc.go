// Package durability holds black-box tests of what the real binary survives:
// kills, lost and rotten disks, a full file system, and a failing upstream.
//
// ONEFOLD_TEST_KILLS sets the number of kills of each kind of store.
package durability
