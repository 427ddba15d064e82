// Package format encodes what a node stores: containers, their segments and
// regions, and the records of super-chunks. It does no I/O of its own, and
// trusts nothing that it parses.
package format

import (
	"errors"
	"fmt"
	"path"
	"strconv"

	"github.com/onefold-s3/onefold/internal/volume"
)

var (
	// ErrNewer means that a later release wrote the data.
	ErrNewer = errors.New("the container was written by a newer version of Onefold")
	// ErrKey means that intact data does not fit the encryption key in use.
	ErrKey = errors.New("the container does not match the encryption key")
)

// EpochShift splits chunk numbers, segment sequences and container IDs. The
// bits above it are the epoch: a number that grows with each start of the
// node, so that no value is ever used twice.
const EpochShift = 40

// ContainerPrefix starts the name of every container in a volume.
const ContainerPrefix = "containers/"

// ContainerID is an epoch followed by random bits. It seeds the checksums of
// segment headers, so stored data cannot pass for one.
type ContainerID uint64

// Name is the container's file name in its volume.
func (id ContainerID) Name() string {
	return fmt.Sprintf("%s%02x/%016x", ContainerPrefix, uint8(id), uint64(id))
}

// Epoch is that of the start in which the container was written.
func (id ContainerID) Epoch() uint64 { return uint64(id) >> EpochShift }

// ParseName is the inverse of Name.
func ParseName(name string) (ContainerID, bool) {
	n, err := strconv.ParseUint(path.Base(name), 16, 64)
	return ContainerID(n), err == nil && ContainerID(n).Name() == name
}

func damaged(what string) error {
	return fmt.Errorf("%w: %s", volume.ErrDamaged, what)
}
