package volume

import (
	"fmt"
	"strings"
)

// CheckName refuses a name that a volume cannot hold. No element may be empty
// or start with a dot, so a name can neither leave its volume nor collide with
// an implementation's own files.
func CheckName(name string) error {
	for element := range strings.SplitSeq(name, "/") {
		if element == "" || element[0] == '.' || strings.ContainsFunc(element, isForbidden) {
			return fmt.Errorf("invalid file name %q: want a path of lower-case letters, digits, dots and dashes", name)
		}
	}
	return nil
}

func isForbidden(r rune) bool {
	return (r < 'a' || r > 'z') && (r < '0' || r > '9') && r != '.' && r != '-'
}

// BatchSize returns the length of the concatenation of parts.
func BatchSize(parts [][]byte) int64 {
	var size int64
	for _, part := range parts {
		size += int64(len(part))
	}
	return size
}
