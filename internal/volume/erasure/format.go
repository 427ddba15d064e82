package erasure

import (
	"encoding/binary"
	"fmt"
	"hash/crc32"
	"math"
	"strconv"
	"strings"
)

// A file is cut into rows of k cells, and each row gets m parity cells. Shard i
// holds cell i of every row, so an offset maps to its place by arithmetic. Its
// name, in hexadecimal, and its content, little-endian (format 1):
//
//	NAME.ID-GENERATION-SIZE-K-M-INDEX-SERIAL.shard1
//
//	header  "OFSH" | format u8 | k u8 | m u8 | index u8 | ID u64 |
//	        size u64 | generation u32 | CRC-32C of the above u32
//	row     512 bytes | CRC-32C u32, started from salt + row * 0x9e3779b1
//	...
//	seal    kind 'F' or 'S' | salt + rows * 0x9e3779b1 u32     (optional)
//
// The salt is the header's CRC, so a cell is valid only in its own place. A
// shard's length shows whether it is sealed; the odd size of a seal keeps a
// write that was torn at a page boundary from looking like one.
//
// A tombstone is an empty file that voids the generations below FLOOR:
//
//	NAME.ID-FLOOR.gone1
const (
	formatVersion = 1
	headerSize    = 32
	cellData      = 512
	cellSize      = cellData + 4
	sealSize      = 5

	shardSuffix     = ".shard1"
	tombstoneSuffix = ".gone1"
	// allGenerations is the floor of a removed file.
	allGenerations = math.MaxInt32
	maxFileSize    = 1 << 50
)

var castagnoli = crc32.MakeTable(crc32.Castagnoli)

type geometry struct{ data, parity int }

func (g geometry) width() int     { return g.data + g.parity }
func (g geometry) rowData() int64 { return int64(g.data) * cellData }

// rowsFor returns how many rows hold size bytes.
func (g geometry) rowsFor(size int64) int64 { return (size + g.rowData() - 1) / g.rowData() }

// layout is one encoding of a file. All layouts with one ID hold the same bytes
// at the same offsets.
type layout struct {
	// id is the time of the file's creation, in nanoseconds. It tells the file
	// from an earlier one of the same name.
	id int64
	// generation starts at 0 and grows when the file is encoded anew.
	generation int
	// size is set if the length was known in advance, as it is for a copy.
	size int64
	geometry
}

// shardName identifies a shard of a file whose name is known.
type shardName struct {
	layout
	index int
	// serial lets a rebuilt shard stand beside the one that it replaces.
	serial int
}

func (s shardName) path(name string) string {
	return fmt.Sprintf("%s.%x-%x-%x-%x-%x-%x-%x%s", name, s.id, s.generation, s.size, s.data, s.parity, s.index, s.serial, shardSuffix)
}

type tombstoneName struct {
	id    int64
	floor int
}

func (t tombstoneName) path(name string) string {
	return fmt.Sprintf("%s.%x-%x%s", name, t.id, t.floor, tombstoneSuffix)
}

func (t tombstoneName) covers(l layout) bool { return l.id == t.id && l.generation < t.floor }

func parseShardName(path string) (name string, s shardName, ok bool) {
	var n [7]int64
	name, ok = splitPath(path, shardSuffix, n[:])
	ok = ok && n[1] < allGenerations && n[2] <= maxFileSize &&
		n[3] >= 1 && n[3] <= maxData && n[4] <= MaxParity && n[5] < n[3]+n[4] && n[6] < math.MaxInt32
	l := layout{id: n[0], generation: int(n[1]), size: n[2], geometry: geometry{data: int(n[3]), parity: int(n[4])}}
	return name, shardName{layout: l, index: int(n[5]), serial: int(n[6])}, ok
}

func parseTombstoneName(path string) (name string, t tombstoneName, ok bool) {
	var n [2]int64
	name, ok = splitPath(path, tombstoneSuffix, n[:])
	return name, tombstoneName{id: n[0], floor: int(n[1])}, ok && n[1] <= allGenerations
}

// splitPath accepts numbers only in their shortest spelling, so that a parsed
// name always leads back to its file.
func splitPath(path, suffix string, numbers []int64) (name string, ok bool) {
	path, ok = strings.CutSuffix(path, suffix)
	dot := strings.LastIndexByte(path, '.')
	if !ok || dot < 1 {
		return "", false
	}
	fields := strings.Split(path[dot+1:], "-")
	if len(fields) != len(numbers) {
		return "", false
	}
	for i, field := range fields {
		n, err := strconv.ParseInt(field, 16, 64)
		if err != nil || strconv.FormatInt(n, 16) != field {
			return "", false
		}
		numbers[i] = n
	}
	return path[:dot], true
}

// isNewerFormat reports whether path is a shard that this release cannot read.
func isNewerFormat(path string) bool {
	stem := strings.TrimRight(path, "0123456789")
	version, err := strconv.Atoi(path[len(stem):])
	return err == nil && version > formatVersion && strings.HasSuffix(stem, ".shard")
}

func (l layout) header(index int) []byte {
	h := append(make([]byte, 0, headerSize), "OFSH"...)
	h = append(h, formatVersion, byte(l.data), byte(l.parity), byte(index))
	h = binary.LittleEndian.AppendUint64(h, uint64(l.id))
	h = binary.LittleEndian.AppendUint64(h, uint64(l.size))
	h = binary.LittleEndian.AppendUint32(h, uint32(l.generation))
	return binary.LittleEndian.AppendUint32(h, crc32.Checksum(h, castagnoli))
}

// salt ties checksums to one shard of one layout.
type salt uint32

func (l layout) salt(index int) salt {
	return salt(binary.LittleEndian.Uint32(l.header(index)[headerSize-4:]))
}

func (s salt) at(row int64) uint32 { return uint32(s) + uint32(row)*0x9e3779b1 }

func (s salt) checksum(row int64, cell []byte) uint32 {
	return crc32.Update(s.at(row), castagnoli, cell[:cellData])
}

// stamp fills in the checksums of consecutive cells.
func (s salt) stamp(row int64, cells []byte) {
	for ; len(cells) > 0; row, cells = row+1, cells[cellSize:] {
		binary.LittleEndian.PutUint32(cells[cellData:], s.checksum(row, cells))
	}
}

func (s salt) verify(row int64, cell []byte) bool {
	return binary.LittleEndian.Uint32(cell[cellData:]) == s.checksum(row, cell)
}

// sealKind is what a seal promises.
type sealKind byte

const (
	// fileSeal: all rows were synced on all shards.
	fileSeal sealKind = 'F'
	// shardSeal: this shard is synced, but was rebuilt from a file whose tail
	// may never have been.
	shardSeal sealKind = 'S'
)

func (s salt) seal(kind sealKind, rows int64) []byte {
	return binary.LittleEndian.AppendUint32([]byte{byte(kind)}, s.at(rows))
}

func rowOffset(row int64) int64 { return headerSize + row*cellSize }

// measure reads from a shard's length how many whole rows it has, and whether
// it ends in what may be a seal.
func measure(length int64) (rows int64, sealed bool) {
	body := max(length-headerSize, 0)
	return body / cellSize, body%cellSize == sealSize
}
