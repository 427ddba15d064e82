//go:build !linux

package badgerkv

// trim needs Linux's list of mappings. Elsewhere the kernel reclaims the tables'
// pages when it is short of memory.
func (s *Store) trim() {}
