package main

import (
	"bytes"
	"html/template"

	"github.com/ramdur/ramdur/client"
)

var pages = template.Must(template.New("").Parse(`
{{define "top"}}<!doctype html><title>Auction</title><p><a href="/">All categories</a></p>{{end}}
{{define "home"}}{{template "top"}}<ul>{{range .}}<li><a href="/category/{{.}}">Category {{.}}</a>{{end}}</ul>{{end}}
{{define "category"}}{{template "top"}}<table><tr><th>Item<th>Seller<th>Price<th>Bids
{{range .}}<tr><td><a href="/item/{{.Item.ID}}">{{.Item.Title}}</a><td>{{.Name}}<td>{{.Item.Price}}<td>{{.Item.Bids}}{{end}}</table>{{end}}
{{define "item"}}{{template "top"}}<h1>{{.Item.Title}}</h1><p>Sold by {{.Name}}, now at {{.Item.Price}}</p>
<form method="post"><label>User number <input name="user" value="1"></label> <label>Amount <input name="amount"></label> <button>Bid</button></form>
<ul>{{range .Bids}}<li>{{.Name}} bid {{.Amount}}{{end}}</ul>{{end}}`))

type itemView struct {
	Item item
	Name string
	Bids []bidView
}

type bidView struct {
	Name   string
	Amount int
}

func render[T any](name string, data T) ([]byte, error) {
	var page bytes.Buffer
	err := pages.ExecuteTemplate(&page, name, data)
	return page.Bytes(), err
}

func viewItem(tx *client.Tx, id int) (view itemView, err error) {
	if view.Item, err = itemByID(tx, id); err == nil {
		view.Name, err = userName(tx, view.Item.Seller)
	}
	return view, err
}

var (
	categoryPage = client.Cacheable("category page", buildCategoryPage)
	itemPage     = client.Cacheable("item page", buildItemPage)
)

func buildCategoryPage(tx *client.Tx, category int) ([]byte, error) {
	ids, err := loadAll[int](tx, listingsOf(category))
	views := make([]itemView, len(ids))
	for i := 0; i < len(ids) && err == nil; i++ {
		views[i], err = viewItem(tx, ids[i])
	}
	if err != nil {
		return nil, err
	}
	return render("category", views)
}

func buildItemPage(tx *client.Tx, id int) ([]byte, error) {
	view, err := viewItem(tx, id)
	var bids []bid
	if err == nil {
		bids, err = loadAll[bid](tx, bidsOf(id), client.Reverse(), client.Limit(10))
	}
	view.Bids = make([]bidView, len(bids))
	for i := 0; i < len(bids) && err == nil; i++ {
		view.Bids[i].Amount = bids[i].Amount
		view.Bids[i].Name, err = userName(tx, bids[i].Bidder)
	}
	if err != nil {
		return nil, err
	}
	return render("item", view)
}
