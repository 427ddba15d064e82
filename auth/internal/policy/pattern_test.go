package policy

import (
	"math/rand/v2"
	"regexp"
	"strings"
	"testing"
)

func TestWildcardsAgreeWithRegularExpressions(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 2))
	word := func(alphabet ...rune) string {
		runes := make([]rune, random.IntN(7))
		for i := range runes {
			runes[i] = alphabet[random.IntN(len(alphabet))]
		}
		return string(runes)
	}
	for range 2000 {
		text := word('a', 'é', '*', '?')
		p, err := compile(text, syntax{wildcards: true, variables: true})
		if err != nil {
			t.Fatal(err)
		}
		model := regexp.MustCompile("(?s)^" + strings.NewReplacer("*", ".*", "?", ".").Replace(text) + "$")
		for range 20 {
			if s := word('a', 'é', '\n'); p.matches(s, nil) != model.MatchString(s) {
				t.Fatalf("%q against %q: want %v", text, s, model.MatchString(s))
			}
		}
	}
}
