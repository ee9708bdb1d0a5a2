package mvstore

import "slices"

// smallSize is the number of slots up to which a queue or table is not worth shrinking.
const smallSize = 64

// queue is first in, first out, and gives its memory back as it empties.
type queue[T any] struct {
	items []T
	head  int
}

func (q *queue[T]) len() int    { return len(q.items) - q.head }
func (q *queue[T]) first() T    { return q.items[q.head] }
func (q *queue[T]) push(item T) { q.items = append(q.items, item) }

func (q *queue[T]) pop() T {
	item := q.first()
	clear(q.items[q.head : q.head+1])
	// Moving up early keeps the spent slots a small part of the whole.
	if q.head++; q.head > q.len()/4 {
		q.compact()
	}
	return item
}

func (q *queue[T]) drop(match func(T) bool) {
	q.items = q.items[:q.head+len(slices.DeleteFunc(q.items[q.head:], match))]
	q.compact()
}

func (q *queue[T]) compact() {
	if cap(q.items) > max(2*q.len(), smallSize) {
		q.items = append([]T(nil), q.items[q.head:]...)
	} else {
		q.items = slices.Delete(q.items, 0, q.head)
	}
	q.head = 0
}
