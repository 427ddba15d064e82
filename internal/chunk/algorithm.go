package chunk

import "fmt"

// Algorithm names a way to choose cut points. A store keeps the one that it
// was made with, since data cut in two ways shares almost no chunks.
type Algorithm string

const (
	// Gear is FastCDC: a gear hash with normalised chunk sizes.
	Gear Algorithm = "gear"
	// Rabin is restic's chunker: a Rabin fingerprint over 64 bytes.
	Rabin Algorithm = "rabin"
	// DefaultAlgorithm saves as much space as Rabin, for far less CPU.
	DefaultAlgorithm = Gear
)

// ParseAlgorithm checks a name. The empty name is the default.
func ParseAlgorithm(name string) (Algorithm, error) {
	switch a := Algorithm(name); a {
	case "":
		return DefaultAlgorithm, nil
	case Gear, Rabin:
		return a, nil
	default:
		return "", fmt.Errorf("unknown chunker %q: use %s or %s", name, Gear, Rabin)
	}
}
