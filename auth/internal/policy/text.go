package policy

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
	"unicode/utf8"

	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"
)

// MaxText is AWS's limit on a policy, in bytes of UTF-8.
const MaxText = 20 << 10

// decodeText returns a policy file as valid JSON in UTF-8, without a byte-order mark.
func decodeText(file []byte) ([]byte, error) {
	if wide := wideEncoding(file); wide != nil {
		var err error
		if file, err = wide.NewDecoder().Bytes(file); err != nil || bytes.ContainsRune(file, utf8.RuneError) {
			return nil, errors.New("the text is damaged UTF-16 or UTF-32; save it as UTF-8")
		}
	}
	text := bytes.TrimPrefix(file, []byte("\uFEFF"))
	if len(text) > MaxText {
		return nil, fmt.Errorf("a policy may take at most %d KiB", MaxText>>10)
	}
	for i, line := range bytes.Split(text, []byte("\n")) {
		if !utf8.Valid(line) {
			return nil, fmt.Errorf("line %d is not UTF-8; save the policy as UTF-8", i+1)
		}
	}
	if syntax, ok := errors.AsType[*json.SyntaxError](json.Unmarshal(text, new(json.RawMessage))); ok {
		line := 1 + bytes.Count(text[:max(syntax.Offset-1, 0)], []byte("\n"))
		return nil, fmt.Errorf("line %d is not valid JSON: %w", line, syntax)
	}
	return text, nil
}

// wideEncoding recognises UTF-16 and UTF-32 by their byte-order mark, or by the
// zero bytes of the first character, which in JSON is ASCII.
func wideEncoding(file []byte) encoding.Encoding {
	switch {
	case len(file) < 4:
		return nil
	case file[0] == 0 && file[1] == 0:
		return utf32.UTF32(utf32.BigEndian, utf32.IgnoreBOM)
	case file[2] == 0 && file[3] == 0:
		return utf32.UTF32(utf32.LittleEndian, utf32.IgnoreBOM)
	case file[0] == 0 || file[0] == 0xFE && file[1] == 0xFF:
		return unicode.UTF16(unicode.BigEndian, unicode.IgnoreBOM)
	case file[1] == 0 || file[0] == 0xFF && file[1] == 0xFE:
		return unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM)
	}
	return nil
}

// object is a JSON object whose values are still to be parsed.
type object map[string]json.RawMessage

// parseObject refuses a repeated name, of which encoding/json would keep only
// the last. If known names are given, it refuses all others.
func parseObject(raw json.RawMessage, what string, known ...string) (object, error) {
	decoder := json.NewDecoder(bytes.NewReader(raw))
	if token, err := decoder.Token(); err != nil || token != json.Delim('{') {
		return nil, fmt.Errorf("%s must be a JSON object", what)
	}
	o := object{}
	for decoder.More() {
		token, err := decoder.Token()
		if err != nil {
			return nil, err
		}
		name, _ := token.(string)
		if o[name] != nil {
			return nil, fmt.Errorf("%s has %q twice", what, name)
		}
		if len(known) > 0 && !slices.Contains(known, name) {
			return nil, fmt.Errorf("%s cannot have %q, only %s", what, name, strings.Join(known, ", "))
		}
		var value json.RawMessage
		if err := decoder.Decode(&value); err != nil {
			return nil, err
		}
		o[name] = value
	}
	return o, nil
}

func (o object) names() []string { return slices.Sorted(maps.Keys(o)) }

// either returns the element called name or NotName. Exactly one must exist.
func (o object) either(name string) (raw json.RawMessage, not bool, err error) {
	plain, negated := o[name], o["Not"+name]
	switch {
	case (plain == nil) == (negated == nil):
		return nil, false, fmt.Errorf("it needs either %s or Not%s", name, name)
	case plain != nil:
		return plain, false, nil
	default:
		return negated, true, nil
	}
}

// oneOrMany returns the items of a list, or else the value itself.
func oneOrMany(raw json.RawMessage) []json.RawMessage {
	var items []json.RawMessage
	if json.Unmarshal(raw, &items) != nil {
		return []json.RawMessage{raw}
	}
	return items
}

// parseStrings parses a string, number or boolean, or a list of them.
func parseStrings(raw json.RawMessage, what string) ([]string, error) {
	var values []string
	for _, item := range oneOrMany(raw) {
		value := string(item)
		switch item[0] {
		case '"':
			if err := json.Unmarshal(item, &value); err != nil {
				return nil, err
			}
		case '{', '[', 'n':
			return nil, fmt.Errorf("%s must be a string or a list of strings", what)
		}
		values = append(values, value)
	}
	if len(values) == 0 {
		return nil, fmt.Errorf("%s is empty", what)
	}
	return values, nil
}
