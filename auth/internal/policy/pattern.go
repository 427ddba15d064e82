package policy

import (
	"fmt"
	"slices"
	"strings"
	"unicode/utf8"
)

// pattern is a string with wildcards and policy variables. What a variable
// stands for is always literal: a user named "*" matches no more than that.
type pattern []piece

type piece struct {
	kind       pieceKind
	text       string // a literal, or a variable's default
	key        Key
	hasDefault bool
}

type pieceKind int

const (
	literal pieceKind = iota
	anyRun            // *
	anyOne            // ?
	variable
)

// syntax says which characters are special.
type syntax struct{ wildcards, variables bool }

func compile(text string, s syntax) (pattern, error) {
	var p pattern
	for text != "" {
		next, size := piece{}, 1
		switch {
		case s.wildcards && text[0] == '*':
			next.kind = anyRun
		case s.wildcards && text[0] == '?':
			next.kind = anyOne
		case s.variables && strings.HasPrefix(text, "${"):
			inner, _, closed := strings.Cut(text[2:], "}")
			var ok bool
			if next, ok = parseVariable(inner); !ok || !closed {
				return nil, fmt.Errorf("${%s} is not a supported policy variable", inner)
			}
			size = len(inner) + len("${}")
		default:
			if size += strings.IndexAny(text[1:], "*?$"); size == 0 {
				size = len(text)
			}
			next.text = text[:size]
		}
		p, text = append(p, next), text[size:]
	}
	return p, nil
}

// parseVariable parses "KEY", "KEY, 'DEFAULT'" or an escaped special character.
func parseVariable(inner string) (piece, bool) {
	if inner == "*" || inner == "?" || inner == "$" {
		return piece{text: inner}, true
	}
	name, quoted, hasDefault := strings.Cut(inner, ",")
	key, ok := parseKey(strings.TrimSpace(name))
	p := piece{kind: variable, key: key, hasDefault: hasDefault}
	if hasDefault {
		rest, opened := strings.CutPrefix(strings.TrimSpace(quoted), "'")
		var closed bool
		p.text, closed = strings.CutSuffix(rest, "'")
		ok = ok && opened && closed
	}
	return p, ok
}

// resolve returns the text of a literal or a variable, if it has one.
func (p *piece) resolve(facts Facts) (string, bool) {
	if p.kind != variable {
		return p.text, true
	}
	if values := facts.Values(p.key); len(values) == 1 {
		return values[0], true
	}
	return p.text, p.hasDefault
}

// consume returns how many bytes at the start of s the piece matches.
func (p *piece) consume(s string, facts Facts) (int, bool) {
	if p.kind == anyOne {
		_, size := utf8.DecodeRuneInString(s)
		return size, size > 0
	}
	text, ok := p.resolve(facts)
	return len(text), ok && strings.HasPrefix(s, text)
}

// matches only ever backs up to the latest *, so it takes polynomial time.
func (p pattern) matches(s string, facts Facts) bool {
	i, at := 0, 0
	star, starAt := -1, 0
	for i < len(p) || at < len(s) {
		if i < len(p) && p[i].kind == anyRun {
			if i == len(p)-1 {
				return true
			}
			star, starAt = i, at
			i++
			continue
		}
		if i < len(p) {
			if size, ok := p[i].consume(s[at:], facts); ok {
				i, at = i+1, at+size
				continue
			}
		}
		if star < 0 || starAt == len(s) {
			return false
		}
		_, size := utf8.DecodeRuneInString(s[starAt:])
		starAt += size
		i, at = star+1, starAt
	}
	return true
}

func matchesAny(patterns []pattern, s string, facts Facts) bool {
	return slices.ContainsFunc(patterns, func(p pattern) bool { return p.matches(s, facts) })
}

// equalsFold compares a pattern without wildcards, ignoring case.
func (p pattern) equalsFold(s string, facts Facts) bool {
	var whole strings.Builder
	for i := range p {
		text, ok := p[i].resolve(facts)
		if !ok {
			return false
		}
		whole.WriteString(text)
	}
	return strings.EqualFold(whole.String(), s)
}

// Escape returns a pattern that matches exactly text.
func Escape(text string) string {
	return strings.NewReplacer("*", "${*}", "?", "${?}", "$", "${$}").Replace(text)
}
