package policy

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"time"
)

// operator is a condition operator with its qualifiers.
type operator struct {
	family    family
	negated   bool
	wildcards bool  // strings
	fold      bool  // strings
	orders    []int // numbers and dates: the results of cmp.Compare that match

	ifExists, forAll, forAny bool
}

type family int

const (
	stringFamily family = iota
	numberFamily
	dateFamily
	boolFamily
	addressFamily
	nullFamily
)

// test compares a value from a request with one value from a policy.
type test func(value string, facts Facts) bool

func parseOperator(name string) (operator, bool) {
	var op operator
	if name, op.forAll = strings.CutPrefix(name, "ForAllValues:"); !op.forAll {
		name, op.forAny = strings.CutPrefix(name, "ForAnyValue:")
	}
	name, op.ifExists = strings.CutSuffix(name, "IfExists")
	op.negated = strings.Contains(name, "Not")
	switch name {
	case "StringEquals", "StringNotEquals":
	case "StringEqualsIgnoreCase", "StringNotEqualsIgnoreCase":
		op.fold = true
	case "StringLike", "StringNotLike", "ArnEquals", "ArnNotEquals", "ArnLike", "ArnNotLike":
		op.wildcards = true
	case "Bool":
		op.family = boolFamily
	case "IpAddress", "NotIpAddress":
		op.family = addressFamily
	case "Null":
		op.family = nullFamily
		return op, !op.ifExists && !op.forAll && !op.forAny
	default:
		op.family, op.orders = parseComparison(name)
		return op, op.orders != nil
	}
	return op, true
}

func parseComparison(name string) (family, []int) {
	orders := map[string][]int{
		"Equals": {0}, "NotEquals": {0},
		"LessThan": {-1}, "LessThanEquals": {-1, 0},
		"GreaterThan": {1}, "GreaterThanEquals": {0, 1},
	}
	if relation, ok := strings.CutPrefix(name, "Numeric"); ok {
		return numberFamily, orders[relation]
	}
	if relation, ok := strings.CutPrefix(name, "Date"); ok {
		return dateFamily, orders[relation]
	}
	return stringFamily, nil
}

func (op operator) compile(want string, variables bool) (test, error) {
	switch op.family {
	case numberFamily:
		return op.compileComparison(want, parseNumber, "a number")
	case dateFamily:
		return op.compileComparison(want, parseDate, "a date such as 2030-01-02T03:04:05Z")
	case boolFamily, nullFamily:
		if !strings.EqualFold(want, "true") && !strings.EqualFold(want, "false") {
			return nil, fmt.Errorf("%q is not true or false", want)
		}
		return func(value string, _ Facts) bool { return strings.EqualFold(value, want) }, nil
	case addressFamily:
		network, err := parseNetwork(want)
		if err != nil {
			return nil, fmt.Errorf("%q is not an IP address or a network such as 192.0.2.0/24", want)
		}
		return func(value string, _ Facts) bool {
			address, err := netip.ParseAddr(value)
			return err == nil && network.Contains(address)
		}, nil
	default:
		p, err := compile(want, syntax{wildcards: op.wildcards, variables: variables})
		if op.fold {
			return p.equalsFold, err
		}
		return p.matches, err
	}
}

func (op operator) compileComparison(want string, parse func(string) (float64, bool), kind string) (test, error) {
	limit, ok := parse(want)
	if !ok {
		return nil, fmt.Errorf("%q is not %s", want, kind)
	}
	return func(value string, _ Facts) bool {
		number, ok := parse(value)
		return ok && slices.Contains(op.orders, cmp.Compare(number, limit))
	}, nil
}

func parseNumber(text string) (float64, bool) {
	number, err := strconv.ParseFloat(text, 64)
	return number, err == nil && !math.IsNaN(number) && !math.IsInf(number, 0)
}

// parseDate returns seconds since 1970. A date without a time begins in UTC.
func parseDate(text string) (float64, bool) {
	for _, layout := range []string{time.RFC3339, "2006-01-02T15:04Z07:00", time.DateOnly, "2006-01", "2006"} {
		if moment, err := time.Parse(layout, text); err == nil {
			return float64(moment.Unix()), true
		}
	}
	// Eight digits or fewer are a date without its dashes, not a moment in 1970.
	seconds, err := strconv.ParseInt(text, 10, 64)
	return float64(seconds), err == nil && seconds > 99999999
}

func parseNetwork(text string) (netip.Prefix, error) {
	if address, err := netip.ParseAddr(text); err == nil {
		return address.Prefix(address.BitLen())
	}
	return netip.ParsePrefix(text)
}
